"""How the plots draw: axes, marks, rulers and text."""
