# The manual as a site. `make docs` builds it into site/, and fails on a broken link.
site_name: Packsight
use_directory_urls: false
exclude_docs: tools/
hooks: [docs/tools/equations.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  # The site loads nothing from outside, fonts included.
  font: false
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - tables
  - toc: { permalink: true }
  - pymdownx.superfences

nav:
  - Home: index.md
  - For operators:
      - operators/tutorial.md
      - operators/importing.md
      - operators/logger-files.md
      - operators/feeds.md
      - operators/live-checks.md
      - operators/exporting.md
      - operators/analysing.md
      - operators/pack-types.md
      - operators/vehicles.md
      - operators/dashboard.md
      - operators/alerts.md
      - operators/reports.md
      - operators/passport.md
      - operators/agent.md
      - operators/models.md
      - operators/service.md
      - operators/retention.md
      - operators/access.md
      - operators/deployment.md
      - operators/connections.md
      - operators/upgrading.md
      - operators/troubleshooting.md
  - Methods:
      - methods/assumptions.md
      - methods/benchmarks.md
      - methods/alert-benchmarks.md
      - methods/data.md
      - Cell models:
          - methods/preprocessing.md
          - methods/cell-model.md
          - methods/lab-calibration.md
          - methods/field-calibration.md
          - methods/least-squares.md
      - State of charge:
          - methods/soc.md
          - methods/soc-fleet.md
          - methods/soc-filter.md
          - methods/soc-filter-update.md
          - methods/soc-bank.md
          - methods/soc-smoother.md
          - methods/soc-tuning.md
          - methods/cell-soc.md
          - methods/soc-alternatives.md
          - methods/soc-sigma-delta.md
          - methods/soc-h-infinity.md
          - methods/soc-sampling-filters.md
          - methods/soc-learned.md
      - Health:
          - methods/capacity.md
          - methods/capacity-evidence.md
          - methods/peer-index.md
          - methods/pack-type-scale.md
          - methods/bms-soc-scale.md
          - methods/capacity-models.md
          - methods/capacity-pauses.md
          - methods/degradation-modes.md
          - methods/forecast.md
          - methods/cells.md
          - methods/cell-capacity.md
          - methods/leaks.md
          - methods/balancing-current-ratio.md
          - methods/alert-rules.md
          - methods/trend-rules.md
          - methods/onboard.md
      - Simulation:
          - methods/simulator.md
          - methods/simulator-variation.md
          - methods/simulator-physics.md
  - Reference:
      - reference/glossary.md
      - Commands: reference/cli.md
      - reference/python.md
      - Python API: reference/python-api.md
      - reference/api.md
      - reference/routes.md
      - reference/report-fields.md
      - reference/formats.md
      - reference/can.md
      - reference/storage.md
      - reference/analysis.md
      - reference/architecture.md
