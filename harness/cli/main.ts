#!/usr/bin/env node

/** Node's exit status for an uncaught exception is 1, which memvet reserves for findings. */
const UNCHECKED_EXIT_STATUS = 2
let errorPrinter: (error: unknown) => void = (error) => console.error('memvet cannot start. Install it again.\n', error)

function reportError(error: unknown): void {
  errorPrinter(error)
  process.exitCode = UNCHECKED_EXIT_STATUS
}

function exitWithError(error: unknown): never {
  reportError(error)
  process.exit(UNCHECKED_EXIT_STATUS)
}

// Unhandled rejections also emit this event.
process.on('uncaughtException', exitWithError)
// EPIPE is expected, as in `memvet report x.xml | head`.
process.stdout.on('error', (error: NodeJS.ErrnoException) => {
  if (error.code !== 'EPIPE') exitWithError(error)
})
// A stderr error cannot be reported, and the exit status still gives the result.
process.stderr.on('error', () => {})

try {
  // Imported dynamically, so that a corrupt installation is caught as well.
  const { printError, runCli } = await import('./program.ts')
  errorPrinter = printError
  await runCli()
} catch (error) {
  reportError(error)
}
