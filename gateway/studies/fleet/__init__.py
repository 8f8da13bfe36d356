"""`sitegate fleet`: the fleet file, where its sites' problems run, and its way to running gateways."""
