"""Running a fit: the loop, the run folder, TensorBoard, progress and several ranks."""
