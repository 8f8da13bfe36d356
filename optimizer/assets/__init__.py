"""One file for each kind of asset: its site file keys, its measured state and its equations."""
