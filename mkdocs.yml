site_name: jaxcg
site_description: A minimiser for JAX whose answers are checked in float64
site_dir: build/site
use_directory_urls: false # so that the built pages also open from disk, though without search
hooks: [docs/mkdocs_hooks.py]
watch: [README.md, CHANGELOG.md, jaxcg]
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            docstring_options:
              # The docstrings describe related arguments together, as in "fun, args: ...".
              warn_unknown_params: false
              warn_missing_types: false
            extensions: [docs/griffe_doctests.py]
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Solving a problem:
      - Objectives: objectives.md
      - Results: results.md
      - fitting.md
      - methods.md
      - constraints.md
      - manifolds.md
      - grids.md
      - Derivatives: derivatives.md
      - Stepping and saving: solver.md
      - batches.md
      - gpu.md
  - Other libraries:
      - libraries.md
      - optax.md
      - migrating.md
  - Studying methods:
      - lab.md
      - problems.md
      - results-format.md
      - papers.md
  - Reference:
      - Public names: reference.md
      - api.md
      - performance.md
      - changelog.md
      - code.md
