"""The ways in which one request reaches an app: in memory or over a socket."""
