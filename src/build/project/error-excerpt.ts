import { COMPILER_LAUNCHER } from './tools.ts'

/** Finds the cause in the output of a build tool that failed. */

const CONTEXT_LINES = 4
const HEAD_LINES = 45
const TAIL_LINES = 15
/** Progress lines, and the commands that Ninja echoes, which obscure a tool's diagnostic. */
const PROGRESS_LINE = new RegExp(
  String.raw`^(\[ *\d+(%|/\d+)\] |checking .*\.\.\. |(: && |libtool: \w+: +)?${COMPILER_LAUNCHER} )`,
)
const ERROR_LINE = /^CMake Error|^FAILED: |\b(error|ERROR):|undefined reference/

/** Returns the lines around the first error, and the last lines, since a build can continue after a harmless error. */
export function extractErrorExcerpt(output: string): string {
  // configure prints an error on the unfinished line of its check.
  const allLines = output
    .replace(/^(checking .*?\.\.\. )(?!(yes|no)$)(?=.*: )/gm, '$1\n')
    .trimEnd()
    .split('\n')
  const messages = allLines.filter((line) => !PROGRESS_LINE.test(line))
  const lines = messages.some(Boolean) ? messages : allLines
  const errorIndex = lines.findIndex((line) => ERROR_LINE.test(line))
  if (errorIndex < 0) return lines.slice(-HEAD_LINES - TAIL_LINES).join('\n')
  const rest = lines.slice(Math.max(0, errorIndex - CONTEXT_LINES))
  if (rest.length <= HEAD_LINES + TAIL_LINES) return rest.join('\n')
  return [...rest.slice(0, HEAD_LINES), '…', ...rest.slice(-TAIL_LINES)].join('\n')
}

/** The last check in a config.log, which has the compiler's message. */
export function extractConfigureCheck(log: string): string {
  const [checks = ''] = log.split(/^## -+ ##\n## Cache variables/m)
  const lastCheck = checks.split(/^(?=configure:\d+: checking )/m).at(-1) ?? ''
  const lines = lastCheck.split('\n').filter((line) => line !== '' && !line.startsWith('|'))
  return ['From config.log:', ...lines.slice(-TAIL_LINES)].join('\n')
}
