"""The Triton back end. Every program id becomes int64 before it enters an address."""
