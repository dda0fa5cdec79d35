"""For the operator: metrics, health, DNS records, backups and the doctor."""
