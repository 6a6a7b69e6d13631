"""The laws of independent steps, and their algebra."""
