// A Hyperswarm DHT of a few nodes on loopback. Arguments: the sidecar's directory, the first
// node's port, and a file to create once the nodes know each other.
'use strict'

const fs = require('node:fs')
const path = require('node:path')
const { createRequire } = require('node:module')

const [sidecar, port, ready] = process.argv.slice(2)
const createTestnet = createRequire(path.join(sidecar, 'sidecar.js'))('hyperdht/testnet')

// With three, a node cannot tell what its NAT does, and one connection in four stalls.
const NODES = 8

createTestnet(NODES, { host: '127.0.0.1', port: Number(port) }).then(() => fs.writeFileSync(ready, ''))
