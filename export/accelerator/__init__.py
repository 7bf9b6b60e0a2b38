"""A model of the accelerator's latency. Nothing in it has been checked on a card."""
