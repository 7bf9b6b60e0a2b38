"""What the stages run on: the job, the gradient loop, its losses, and the walk over the layers."""
