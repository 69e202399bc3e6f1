"""The WebDAV back end."""
