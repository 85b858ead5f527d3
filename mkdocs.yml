# The manual as a site, with the API reference built from the docstrings: pip install ".[docs]", then mkdocs serve.
site_name: qadmm
strict: true
use_directory_urls: false
hooks: [scripts/docs_hooks.py]
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions: [pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            extensions: [scripts/docs_hooks.py]
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - index.md
  - Guide:
      - guide/how-it-works.md
      - guide/choosing.md
      - guide/training-loop.md
      - guide/image-model.md
      - guide/language-model.md
      - guide/lora.md
      - guide/stacks.md
      - guide/troubleshooting.md
  - Reference:
      - reference/models.md
      - reference/grids.md
      - reference/training.md
      - reference/calibration.md
      - reference/distillation.md
      - reference/activations.md
      - reference/plan.md
      - reference/distributed.md
      - reference/deployment.md
      - reference/commands.md
      - reference/language-models.md
      - reference/data.md
      - reference/gguf.md
      - reference/transformers.md
      - reference/file-format.md
      - reference/solvers.md
      - reference/discrete.md
      - reference/qp.md
      - reference/contact.md
      - reference/rules.md
  - API:
      - api/quantizing.md
      - api/saving.md
      - api/solvers.md
  - Results:
      - results/training.md
      - results/mnist.md
      - results/panel.md
      - results/calibration.md
      - results/distillation.md
      - results/activations.md
      - results/plan.md
      - results/gguf.md
      - results/language-models.md
      - results/architectures.md
      - results/inference.md
      - results/consensus.md
      - results/discrete.md
      - results/solvers.md
  - development.md
