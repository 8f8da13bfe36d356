# Reads only what the site file lists under `values`.
values: {}
