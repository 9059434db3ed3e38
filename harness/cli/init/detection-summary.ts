import { isObject, toList } from '../../../src/entries/basics.ts'
import { formatTruncatedList } from './classify-files.ts'
import type { ProjectDetection } from './detect-project.ts'

/** Returns the lines that tell the user what `init` selected and skipped, and why. */
export function describeDetection({
  strategy,
  selectedHeader,
  otherHeaders,
  options,
  probe,
  failure,
}: ProjectDetection): string[] {
  const lines = [`The library is built ${strategy.origin}.`, ...(strategy.remarks ?? [])]
  lines.push(
    `The header is ${selectedHeader.header}: ${selectedHeader.rankingReasons.join(', ') || 'no other is likelier'}.`,
  )
  if (isObject(options.project) && options.project.args)
    lines.unshift('It is configured without its tests, examples and manual, since it failed with them.')
  const extraHeaders = toList(options.header).map(String)
  if (extraHeaders.length > 0)
    lines.push(`${formatTruncatedList(extraHeaders)} is read with it, for a function that makes its handle.`)
  const skippedHeaders = otherHeaders.map(({ header }) => header).filter((header) => !extraHeaders.includes(header))
  if (skippedHeaders.length > 0)
    lines.push(
      `Passed over, with fewer signs of being public: ${formatTruncatedList(skippedHeaders)}. To start with one, run: memvet init <header>`,
    )
  for (const [name, { free }] of Object.entries(probe?.functions ?? {}))
    lines.push(`By the header, the caller owns the string from ${name}, so it is freed with ${free}.`)
  if (!probe || failure) return lines
  if (probe.missing.length > 0)
    lines.push(`Declared, but not defined in this build: ${formatTruncatedList(probe.missing)}.`)
  for (const bug of probe.bugs) lines.push(`The first test avoids what seems to be a bug, in ${bug}`)
  lines.push(
    probe.passingTest
      ? `The first test calls ${probe.passingTest.template.call}.`
      : `No call is safe to guess, so the first test only proves that what the header declares is there. Add a call, such as of: ${probe.sample?.signature}`,
  )
  return lines
}
