build:
  cmake: zephyr
