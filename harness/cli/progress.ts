import { getMonotonicTime } from '../../src/entries/basics.ts'
import type { ProgressCallback } from '../../src/entries/checks.ts'

const BAR_WIDTH_COLUMNS = 30
const REDRAW_INTERVAL_MS = 50
const DEFAULT_TERMINAL_COLUMNS = 80

/** Draws one line on stderr, if stderr is a terminal. */
export class ProgressBar {
  draw(label: string, completedCount: number, totalCount: number, detail = ''): void {
    const { stderr } = process
    if (!stderr.isTTY) return
    const filledColumns = Math.round((BAR_WIDTH_COLUMNS * completedCount) / totalCount)
    const line = `${label} ${'█'.repeat(filledColumns)}${'░'.repeat(BAR_WIDTH_COLUMNS - filledColumns)} ${completedCount}/${totalCount} ${detail}`
    // Truncate the line, since a wrapped line cannot be overwritten.
    stderr.write(
      `\r${line
        .replace(/\s+/g, ' ')
        .trimEnd()
        .slice(0, (stderr.columns || DEFAULT_TERMINAL_COLUMNS) - 1)}`,
    )
    stderr.clearLine(1)
  }

  clear(): void {
    if (!process.stderr.isTTY) return
    process.stderr.cursorTo(0)
    process.stderr.clearLine(0)
  }
}

/** Runs `task` while a progress bar is shown. */
export async function runWithProgressBar<T>(
  label: string,
  task: (progress: ProgressCallback) => T | Promise<T>,
): Promise<T> {
  const bar = new ProgressBar()
  let lastDrawTime = 0
  try {
    return await task((completedCount, totalCount) => {
      if (getMonotonicTime() - lastDrawTime < REDRAW_INTERVAL_MS && completedCount < totalCount) return
      lastDrawTime = getMonotonicTime()
      bar.draw(label, completedCount, totalCount)
    })
  } finally {
    bar.clear()
  }
}
