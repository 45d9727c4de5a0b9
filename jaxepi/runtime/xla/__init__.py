"""Every use of a private name of JAX or XLA."""
