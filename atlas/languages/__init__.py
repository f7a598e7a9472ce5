"""Query and update text to algebra, one package a language. Lark stops here."""
