"""The SFTP back end."""

import warnings

# asyncssh names ciphers that the cryptography package deprecates; an operator can do nothing about that.
warnings.filterwarnings("ignore", module=r"asyncssh\.crypto")
