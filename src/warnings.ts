const printedWarnings = new Set<string>()

/** Writes `message` to stderr as a warning, unless it has already been written. */
export function warnOnce(message: string): void {
  if (printedWarnings.has(message)) return
  printedWarnings.add(message)
  process.stderr.write(`memvet: warning: ${message}\n`)
}
