site_name: fcf-rig
strict: true
use_directory_urls: false  # so that site/index.html opens with no server
hooks: [docs/tools/hooks.py]
exclude_docs: tools/
theme:
  name: material
  font: false  # a rig's computer may have no internet
  features: [navigation.tabs, navigation.footer, content.code.copy]
extra_css: [style.css]
plugins: [search]
markdown_extensions: [tables, pymdownx.superfences, toc: {permalink: true}]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/simulated-experiment.md
      - tutorials/your-recording.md
      - tutorials/first-day-with-hardware.md
  - How-to:
      - how-to/design-an-experiment.md
      - how-to/find-the-best-site.md
      - how-to/run-a-session.md
      - how-to/connect-acquisition.md
      - how-to/connect-a-stimulator.md
      - how-to/read-a-recording.md
      - how-to/analyse-a-plate.md
      - how-to/compare-sessions.md
      - how-to/work-from-python.md
      - how-to/export-to-nwb.md
      - how-to/write-a-protocol.md
      - how-to/write-a-stimulator.md
      - how-to/add-a-method.md
      - how-to/troubleshooting.md
  - Explanation:
      - explanation/predictors.md
      - explanation/flow.md
      - explanation/effects.md
      - explanation/search.md
      - explanation/screening.md
      - explanation/safety.md
      - explanation/tissue-watch.md
      - explanation/changing-links.md
      - explanation/optogenetics.md
      - explanation/bursts.md
      - explanation/modules.md
      - explanation/simulator.md
      - explanation/architecture.md
  - Reference:
      - reference/glossary.md
      - reference/commands.md
      - reference/settings.md
      - reference/console.md
      - reference/report.md
      - reference/bench.md
      - reference/formats.md
      - reference/outputs.md
      - reference/python.md
      - reference/wire.md
      - reference/references.md
  - Evidence:
      - evidence/tested-against.md
      - evidence/prediction.md
      - evidence/search.md
      - evidence/screening.md
      - evidence/false-positives.md
      - evidence/faults.md
      - evidence/speed.md
      - evidence/causal-flow-paper.md
      - evidence/methods.md
