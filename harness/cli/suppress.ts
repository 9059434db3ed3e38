import { existsSync } from 'node:fs'
import type { Command } from 'commander'
import { assertReplaceable, writeOutputFile } from '../../src/entries/basics.ts'
import { toPrintable } from '../../src/entries/findings.ts'
import { generateSuppressions, readReports, readSuppressions, SUPPRESSIONS_OUTPUT } from '../../src/entries/reports.ts'
import { addFilterFlags, type FilterFlags, toLogFilter } from './library-flags.ts'
import { addCommand } from './output.ts'

export function addSuppressCommand(program: Command): void {
  const command = addCommand(
    program,
    'suppress',
    "write a Valgrind suppression file for a report's findings",
    'memvet.json -o memvet.supp',
  )
    .argument('<files...>', "Valgrind's text or XML, or memvet's JSON")
    .option('-o, --output <file>', 'add to this file, keeping all that is in it')
  addFilterFlags(command).action(writeSuppressions)
}

function writeSuppressions(files: string[], flags: FilterFlags & { output?: string }): void {
  const { output } = flags
  if (output) assertReplaceable(output, SUPPRESSIONS_OUTPUT, files)
  const outputExists = output !== undefined && existsSync(output)
  const report = readReports(files, toLogFilter(flags))
  const { entries, total } = generateSuppressions(report, outputExists ? readSuppressions(output) : [])
  const text = entries.map((entry) => `${entry}\n`).join('')
  if (!report.complete) {
    const warning = ['the input is incomplete, so entries may be missing.', ...(report.unchecked ?? [])].join('\n ')
    process.stderr.write(`memvet: ${toPrintable(warning)}\n`)
  }
  if (!output) {
    process.stdout.write(toPrintable(text))
    return
  }
  writeOutputFile(output, SUPPRESSIONS_OUTPUT, [outputExists && text ? `\n${text}` : text], 'a')
  process.stderr.write(
    `memvet: added ${entries.length} to ${toPrintable(output)}, which now has ${total}. Use it with the "suppressions" option or --suppressions.\n`,
  )
}
