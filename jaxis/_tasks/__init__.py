"""What users call: `estimate`, and every answer that is built on it."""
