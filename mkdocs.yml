# `make docs` builds the manual into build/site. The site loads nothing from the internet.
site_name: faithful-sa
site_description: Fixed points and stochastic approximation in PyTorch
site_dir: build/site
use_directory_urls: false # so that the pages also open from a folder, without a server
exclude_docs: |
  *.py
  __pycache__/

# A broken link, a broken anchor, or a page that the navigation leaves out fails the build.
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
not_in_nav: /scripts/

theme:
  name: material
  font: false
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - search.highlight
extra_css:
  - site.css
hooks:
  - docs/site_hooks.py
plugins:
  - search:
      separator: '[\s\-–.,:()`]+' # so that "solve" finds "fsa.solve"

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # These anchors are the same as GitHub's, so a link works both there and on the site.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/experiment.md
      - tutorials/equation.md
      - tutorials/household.md
  - idea.md
  - gallery.md
  - Guides:
      - Stochastic approximation:
          - guides/oracles.md
          - guides/data.md
          - guides/own-solvers.md
      - Dynamic programs:
          - guides/programs.md
          - guides/continuous.md
          - guides/preferences.md
          - guides/fitting.md
          - guides/models.md
          - guides/own-problems.md
          - guides/solvers.md
          - guides/sampling.md
      - Households and economies:
          - guides/cross-sections.md
          - guides/economies.md
          - guides/reforms.md
          - guides/fluctuations.md
      - Learning and estimation:
          - guides/learning.md
          - guides/estimation.md
      - Files and the command:
          - guides/files.md
          - guides/running.md
  - Reference:
      - reference/index.md
      - reference/glossary.md
      - reference/declarations.md
      - reference/model-inputs.md
      - reference/file-formats.md
      - reference/command.md
      - Python API:
          - reference/api/solving.md
          - reference/api/programs.md
          - reference/api/economies.md
          - reference/api/models.md
          - reference/api/oracles.md
          - reference/api/solvers.md
          - reference/api/estimation.md
          - reference/api/markov.md
          - reference/api/files.md
          - reference/api/theory.md
  - Evidence:
      - evidence/accuracy.md
      - evidence/performance.md
      - evidence/peers.md
      - evidence/paper.md
  - For maintainers:
      - architecture.md
