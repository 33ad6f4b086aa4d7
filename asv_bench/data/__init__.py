"""The data sets: public files, generated stand-ins and the cache."""
