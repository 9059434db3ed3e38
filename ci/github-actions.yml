# Runs a project's memvet tests in shards, and merges their reports. Copy it to .github/workflows/.
# It expects: memvet({ report: { sarif: 'reports/memvet.sarif', html: 'reports/memvet.html' } })
name: memvet

on: [push, pull_request]

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    strategy:
      fail-fast: false
      matrix:
        shard: [1, 2]
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-node@v7
        with:
          node-version: 26
          cache: npm
      - run: sudo apt-get update && sudo apt-get install --yes valgrind
      - run: npm ci
      - run: npx vitest run --shard=${{ matrix.shard }}/${{ strategy.job-total }} --reporter=default --reporter=blob --outputFile.blob=blobs/${{ matrix.shard }}.json
      - if: ${{ !cancelled() }}
        uses: actions/upload-artifact@v7
        with:
          name: blob-${{ matrix.shard }}
          path: blobs
          if-no-files-found: error

  report:
    needs: test
    if: ${{ !cancelled() }}
    runs-on: ubuntu-latest
    permissions:
      contents: read
      security-events: write
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-node@v7
        with:
          node-version: 26
          cache: npm
      - run: npm ci
      - uses: actions/download-artifact@v8
        with:
          pattern: blob-*
          path: blobs
          merge-multiple: true
      - run: npx vitest --merge-reports=blobs --reporter=default --reporter=github-actions
      - if: ${{ !cancelled() }}
        uses: actions/upload-artifact@v7
        with:
          name: memvet-reports
          path: reports
      # Code scanning closes each alert that an upload lacks, so a part of a run is never uploaded.
      - id: whole
        if: ${{ !cancelled() }}
        run: jq --exit-status '.runs[0].invocations[0].executionSuccessful' reports/memvet.sarif
      - if: ${{ !cancelled() && steps.whole.outcome == 'success' }}
        uses: github/codeql-action/upload-sarif@v4
        with:
          sarif_file: reports/memvet.sarif
          category: memvet
