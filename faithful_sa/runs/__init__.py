"""What `train.py` runs: jobs, studies, TensorBoard, figures and sweep reports."""
