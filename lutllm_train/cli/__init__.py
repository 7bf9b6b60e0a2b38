"""The `lutllm` command. Each file imports torch late, so that help and bad flags answer at once."""
