"""The step rules. Each is one class, and only `choose_rule` asks which of them applies."""
