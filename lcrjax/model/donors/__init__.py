"""Series that have too little data of their own, and the series and places that they draw on."""
