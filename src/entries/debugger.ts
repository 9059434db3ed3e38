/** Stopping in gdb. */

export { runWithDebugger } from '../debugger/debug-command.ts'
