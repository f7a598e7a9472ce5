"""Terms, ids and XSD values; reading and writing RDF and result formats."""
