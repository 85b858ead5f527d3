"""`qadmm mnist`, `qadmm finetune` and `qadmm export`: images, classifiers and their runs."""
