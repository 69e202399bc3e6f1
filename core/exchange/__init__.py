"""Files that users bring and take away: manifests, bags and exports. docs/exchange.md lists the formats."""
