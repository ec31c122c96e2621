"""The site search on families of tissue and on motor maps, beside simpler methods."""
