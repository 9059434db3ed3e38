import type { Command } from 'commander'
import { readReports } from '../../src/entries/reports.ts'
import { addFilterFlags, type FilterFlags, toLogFilter } from './library-flags.ts'
import { addCommand, addReportFlags, emitReport, type OutputFlags } from './output.ts'

export function addReportCommand(program: Command): void {
  const command = addCommand(
    program,
    'report',
    "turn Valgrind's text or XML, or memvet's JSON, into any format, merging several files",
    'valgrind.*.xml --format sarif',
    'build/Testing/Temporary/MemoryChecker.*.log',
    'memvet.json -o memvet.html',
  )
  addFilterFlags(command.argument('<files...>', "Valgrind's text or XML, or memvet's JSON"))
  addReportFlags(command, 'write the coverage that the JSON reports hold to a file as lcov').action(
    async (files: string[], flags: FilterFlags & OutputFlags) => {
      await emitReport(readReports(files, toLogFilter(flags)), flags)
    },
  )
}
