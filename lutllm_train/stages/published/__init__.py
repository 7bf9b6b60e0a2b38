"""The stages that fit a model to the published kernel: `embed` and `drop_qk_norm` early, and `bound` last."""
