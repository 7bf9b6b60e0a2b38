# accelerate launch --config_file recipes/launch/one_node.yaml [--num_processes GPUS] recipes/qwen3_1p7b.py
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU
gpu_ids: all
mixed_precision: "no" # the recipe applies bf16 itself, where it is safe
num_machines: 1
num_processes: 8
use_cpu: false
