"""The lookup language model: its configuration, blocks, import and checkpoints."""
