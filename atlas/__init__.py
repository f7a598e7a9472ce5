"""Atlas: an RDF database with no master."""
