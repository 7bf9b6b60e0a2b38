# On every node, with --out on a file system that they all share:
# accelerate launch --config_file recipes/launch/many_nodes.yaml --machine_rank RANK \
#     --main_process_ip ADDRESS_OF_RANK_0 recipes/qwen3_1p7b.py --out DIR
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU
gpu_ids: all
machine_rank: 0
main_process_port: 29500
mixed_precision: "no" # the recipe applies bf16 itself, where it is safe
num_machines: 2
num_processes: 16 # over all nodes
rdzv_backend: static
same_network: true
use_cpu: false
