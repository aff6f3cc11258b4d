site_name: srsb-jax
site_description: Sequentially-rerandomized switchback experiments on JAX
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions: [tables, pymdownx.superfences, pymdownx.highlight, {toc: {permalink: true}}]
plugins:
  - offline
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [scripts/project/docstring_lists.py]
            docstring_options: {warnings: false}
            docstring_section_style: list
            members_order: source
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
nav:
  - index.md
  - tutorial.md
  - price-test.md
  - Guides: [files.md, planning.md, balancing.md, crossovers.md, live.md, phases.md, scheduler.md, decision.md, inference.md, carryover.md, spillover.md, metrics.md, arms.md]
  - For researchers: [monte-carlo.md, scaling.md, kernel.md, extending.md]
  - Reference: [terms.md, commands.md, python.md, api.md, formats.md, method.md, evidence.md, performance.md, studies.md, development.md]
