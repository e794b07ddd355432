"""HTTP messages: requests, responses, headers and cookies. Nothing here does I/O."""
