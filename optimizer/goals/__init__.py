"""What a plan pursues ahead of cost, where the site file says so."""
