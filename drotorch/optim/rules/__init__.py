"""The step rules. Each is one class, and only `choice` asks which of them applies."""
