import { expect, onTestFinished, vi } from 'vitest'
import { runNode, writeFiles } from './index.js'
import { vitestPath } from './project.js'

/** Starts watch mode. Returns a function that saves files and returns the output of the next run. */
export function startWatchMode(directory) {
  const child = runNode(directory, [vitestPath, '--watch', '--reporter=default'], { buffer: false })
  onTestFinished(() => child.kill('SIGINT') && child)
  let output = ''
  child.all.on('data', (chunk) => (output += chunk))
  return async (files) => {
    output = ''
    writeFiles(directory, files)
    await vi.waitFor(
      () =>
        expect(output).toMatch(
          /(Waiting|Watching) for file changes[\s\S]*memvet: |memvet: [\s\S]*(Waiting|Watching) for file changes/,
        ),
      60_000,
    )
    return output
  }
}
