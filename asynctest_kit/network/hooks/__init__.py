"""The process-wide patches that lead clients to the hosts. They last for one test."""
