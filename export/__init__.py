"""The card's side: memory layout, packer, reader, emulator, host and latency model."""
