"""Network studies: their file, pandapower, and each study's figures. The daemon never imports this."""
