"""The angle model of Cui and Zhang: its equations, modes, certificates and studies."""
