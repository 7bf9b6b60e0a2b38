# accelerate launch --config_file recipes/launch/one_gpu.yaml recipes/qwen3_1p7b.py
compute_environment: LOCAL_MACHINE
distributed_type: "NO"
mixed_precision: "no" # the recipe applies bf16 itself, where it is safe
num_machines: 1
num_processes: 1
use_cpu: false
