/** Splits a command line as CTest does, with no shell: quotes count only at the start of an argument. */
export function parseCMakeArguments(commandLine: string): string[] {
  const matches = commandLine.matchAll(/"([^"]*)"?|'([^']*)'?|((?:\\.?|[^ \t\\])+)/gs)
  return [...matches].map(
    ([, doubleQuoted, singleQuoted, unquoted = '']) =>
      doubleQuoted ?? singleQuoted ?? unquoted.replace(/\\(.?)/gs, '$1'),
  )
}
