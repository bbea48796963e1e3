site_name: galahad_xp
strict: true
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            heading_level: 3
            inherited_members: true
            members_order: source
            show_bases: false
            show_root_heading: true
            show_source: false
            show_labels: false
            filters: ["!^_"]
nav:
  - Which solver: index.md
  - Solvers: [blls.md, sllsb.md, fits.md, sbls.md, wcp.md]
  - Using them: [calling.md, integrations.md, gpu.md, performance.md]
  - Switching: [scipy.md, galahad.md]
  - Inside: [reference.md, architecture.md]
