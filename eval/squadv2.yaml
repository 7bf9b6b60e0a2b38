# lm-eval's squadv2 data and prompt, scored by squad.py.
task: squadv2
dataset_path: lighteval/squad_v2
output_type: generate_until
training_split: train
validation_split: validation
doc_to_text: "Title: {{title}}\n\nBackground: {{context}}\n\nQuestion: {{question}}\n\nAnswer:"
doc_to_target: !function lutllm_train.eval.squad.target
process_results: !function lutllm_train.eval.squad.process_results
generation_kwargs: { until: ["\n"], do_sample: false, max_gen_toks: 256 }
metric_list:
  - { metric: f1, aggregation: mean, higher_is_better: true }
  - { metric: exact, aggregation: mean, higher_is_better: true }
  - { metric: HasAns_f1, aggregation: mean, higher_is_better: true }
  - { metric: HasAns_exact, aggregation: mean, higher_is_better: true }
  - { metric: NoAns_f1, aggregation: mean, higher_is_better: true }
  - { metric: NoAns_exact, aggregation: mean, higher_is_better: true }
metadata:
  version: lutllm-1
