// Asks how the message stands, and has the server draw the page again when that changes.
'use strict'

const POLL_MS = 1000
const HIDDEN_POLL_MS = 10000

const { state, source } = document.querySelector('main').dataset
const invoice = document.querySelector('#invoice')

async function poll () {
  try {
    const answer = await fetch(source)
    const now = answer.ok && await answer.json()
    if (now && (now.state !== state || now.invoice !== (invoice?.value ?? null))) {
      location.reload()
      return
    }
  } catch {
    // Phones drop the connection while the wallet is in front.
  }
  setTimeout(poll, document.hidden ? HIDDEN_POLL_MS : POLL_MS)
}

invoice?.addEventListener('focus', () => invoice.select())
setTimeout(poll, POLL_MS)
