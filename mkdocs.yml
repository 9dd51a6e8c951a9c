site_name: vecq-hw
site_description: From a PyTorch network to bit-exact, integer-only FPGA and microcontroller code
site_dir: out/site
use_directory_urls: false
strict: true

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false
extra_css: [site.css]

markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight:
      noclasses: true
  - toc:
      permalink: true

nav:
  - index.md
  - Tutorials:
      - tutorials/microcontroller.md
      - tutorials/bitstream.md
      - tutorials/accuracy-drop.md
  - From torch to a model file:
      - calibration.md
      - quantization.md
      - training.md
      - data.md
      - text.md
      - recurrent.md
      - attention.md
      - qonnx.md
  - From a model file to integers:
      - importing.md
      - compiler.md
      - integer-graph.md
      - verification.md
      - report.md
  - From integers to a device:
      - c.md
      - host-engine.md
      - hardware-plan.md
      - hls.md
      - verilog.md
      - boards.md
  - Reference:
      - cli.md
      - api.md
      - glossary.md
      - accuracy.md
      - benchmarks.md
      - architecture.md
