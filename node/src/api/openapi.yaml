openapi: 3.1.0
info:
  title: selfserv
  description: The API of one node. The scopes of `token` are the roles of which a token needs one.
paths:
  /healthz:
    get:
      operationId: health
      summary: Whether the process answers
      responses:
        "200": {$ref: "#/components/responses/Text"}
  /readyz:
    get:
      operationId: readiness
      summary: Whether the node has recovered and accepts work
      responses:
        "200": {$ref: "#/components/responses/Text"}
  /openapi.json:
    get:
      operationId: openapi
      summary: This document
      responses:
        "200": {$ref: "#/components/responses/Object"}
  /v1/caller:
    get:
      operationId: caller
      summary: Whether the node needs a token, and the roles of the one that is shown
      responses:
        "200": {$ref: "#/components/responses/Object"}
  /metrics:
    get:
      operationId: metrics
      summary: Metrics in Prometheus's text format
      responses:
        "200": {$ref: "#/components/responses/Text"}
  /v1/status:
    get:
      operationId: status
      summary: Who is up, the backlog of each link, and versions
      responses:
        "200": {$ref: "#/components/responses/Nodes"}
  /v1/services:
    get:
      operationId: listServices
      summary: The latest version of each composite service
      responses:
        "200": {$ref: "#/components/responses/Services"}
    post:
      operationId: deploy
      summary: Deploy a definition or a policy set to every node that takes part
      parameters: [{$ref: "#/components/parameters/file"}]
      requestBody: {$ref: "#/components/requestBodies/Definition"}
      responses:
        "200": {$ref: "#/components/responses/Deployment"}
  /v1/services/{name}:
    get:
      operationId: getDefinition
      summary: A version's text, input schema, signals and tables
      parameters: [{$ref: "#/components/parameters/version"}]
      responses:
        "200": {$ref: "#/components/responses/Object"}
  /v1/services/{name}/graph:
    get:
      operationId: getGraph
      summary: A version's statechart
      parameters: [{$ref: "#/components/parameters/version"}, {$ref: "#/components/parameters/drawing"}]
      responses:
        "200": {$ref: "#/components/responses/Drawing"}
  /v1/services/{name}/advice:
    get:
      operationId: getAdvice
      summary: Where the traces show that scopes should be split or merged
      parameters: [{$ref: "#/components/parameters/version"}, {$ref: "#/components/parameters/threshold"}, {$ref: "#/components/parameters/from"}, {$ref: "#/components/parameters/to"}]
      responses:
        "200": {$ref: "#/components/responses/Object"}
  /v1/services/{name}/advice/{id}:
    get:
      operationId: getRestructured
      summary: The definition that takes one piece of advice
      parameters: [{$ref: "#/components/parameters/version"}, {$ref: "#/components/parameters/from"}, {$ref: "#/components/parameters/to"}]
      responses:
        "200": {$ref: "#/components/responses/Object"}
  /v1/services/{name}/versions:
    get:
      operationId: listVersions
      summary: The versions that have not been retired
      responses:
        "200": {$ref: "#/components/responses/Versions"}
  /v1/services/{name}/versions/{version}:
    delete:
      operationId: retire
      summary: Start no more instances of a version, and drop it once they have ended
      responses:
        "200": {$ref: "#/components/responses/Retirement"}
        "202": {$ref: "#/components/responses/Retirement"}
  /v1/services/{name}/instances:
    post:
      operationId: start
      summary: Start an instance, durably
      parameters: [{$ref: "#/components/parameters/wait"}, {$ref: "#/components/parameters/traceparent"}]
      requestBody: {$ref: "#/components/requestBodies/Value"}
      responses:
        "200": {$ref: "#/components/responses/Ended"}
        "202": {$ref: "#/components/responses/Instance"}
  /v1/instances:
    get:
      operationId: listInstances
      summary: A page of instances, newest first
      parameters: [{$ref: "#/components/parameters/service"}, {$ref: "#/components/parameters/version"}, {$ref: "#/components/parameters/status"}, {$ref: "#/components/parameters/from"}, {$ref: "#/components/parameters/to"}, {$ref: "#/components/parameters/fields"}, {$ref: "#/components/parameters/limit"}, {$ref: "#/components/parameters/after"}]
      responses:
        "200": {$ref: "#/components/responses/Page"}
  /v1/instances/{id}:
    get:
      operationId: getInstance
      summary: An instance as it stands
      parameters: [{$ref: "#/components/parameters/wait"}]
      responses:
        "200": {$ref: "#/components/responses/Instance"}
  /v1/instances/{id}/trace:
    get:
      operationId: getTrace
      summary: An instance's executions, notifications and statuses
      responses:
        "200": {$ref: "#/components/responses/Object"}
  /v1/instances/{id}/position:
    get:
      operationId: getPosition
      summary: Where a running instance is, as its nodes tell it
      responses:
        "200": {$ref: "#/components/responses/Object"}
  /v1/instances/{id}/signals/{name}:
    post:
      operationId: signal
      summary: Send a signal
      requestBody: {$ref: "#/components/requestBodies/Value"}
      responses:
        "200": {$ref: "#/components/responses/Ended"}
        "202": {$ref: "#/components/responses/Instance"}
  /v1/instances/{id}/states/{state}/elements:
    post:
      operationId: addElement
      summary: Add an element to a dynamic `each`
      requestBody: {$ref: "#/components/requestBodies/Value"}
      responses:
        "200": {$ref: "#/components/responses/Ended"}
        "202": {$ref: "#/components/responses/Instance"}
  /v1/instances/{id}/states/{state}/close:
    post:
      operationId: closeElements
      summary: Let no more elements be added
      responses:
        "200": {$ref: "#/components/responses/Ended"}
        "202": {$ref: "#/components/responses/Instance"}
  /v1/instances/{id}/freeze:
    post:
      operationId: freeze
      summary: Start nothing new
      responses:
        "200": {$ref: "#/components/responses/Ended"}
        "202": {$ref: "#/components/responses/Instance"}
  /v1/instances/{id}/resume:
    post:
      operationId: resume
      summary: Go on, and retry what has an open incident
      responses:
        "200": {$ref: "#/components/responses/Ended"}
        "202": {$ref: "#/components/responses/Instance"}
  /v1/instances/{id}/cancel:
    post:
      operationId: cancel
      summary: Abort, and undo completed work
      parameters: [{$ref: "#/components/parameters/wait"}, {$ref: "#/components/parameters/undo"}]
      responses:
        "200": {$ref: "#/components/responses/Ended"}
        "202": {$ref: "#/components/responses/Instance"}
  /v1/instances/{id}/incidents/{decision}:
    post:
      operationId: resolveOnlyIncident
      summary: Decide the one open incident with retry, skip, complete or fail
      parameters: [{$ref: "#/components/parameters/wait"}]
      requestBody: {$ref: "#/components/requestBodies/Decision"}
      responses:
        "200": {$ref: "#/components/responses/Ended"}
        "202": {$ref: "#/components/responses/Instance"}
  /v1/instances/{id}/incidents/{number}/{decision}:
    post:
      operationId: resolveIncident
      summary: Decide an incident with retry, skip, complete or fail
      parameters: [{$ref: "#/components/parameters/wait"}]
      requestBody: {$ref: "#/components/requestBodies/Decision"}
      responses:
        "200": {$ref: "#/components/responses/Ended"}
        "202": {$ref: "#/components/responses/Instance"}
  /v1/incidents:
    get:
      operationId: listIncidents
      summary: The open incidents, oldest first
      responses:
        "200": {$ref: "#/components/responses/Incidents"}
  /v1/instances/{id}/exceptions:
    post:
      operationId: raise
      summary: Raise an exception for a rule set, or have a worklet selected again
      requestBody: {$ref: "#/components/requestBodies/Value"}
      responses:
        "200": {$ref: "#/components/responses/Ended"}
        "202": {$ref: "#/components/responses/Instance"}
  /v1/instances/{id}/selections:
    get:
      operationId: listSelections
      summary: Each time that a rule tree was asked, with its path and the case's differences from the cornerstone
      responses:
        "200": {$ref: "#/components/responses/Object"}
  /v1/rule-sets/{name}:
    get:
      operationId: getRuleSet
      summary: The latest version of a rule set, with the triggers that it knows
      responses:
        "200": {$ref: "#/components/responses/Object"}
  /v1/rule-sets/{name}/rules:
    post:
      operationId: addRule
      summary: Add a rule as an exception to the one that fired
      requestBody: {$ref: "#/components/requestBodies/Value"}
      responses:
        "200": {$ref: "#/components/responses/Object"}
  /v1/people:
    get:
      operationId: listPeople
      summary: The node's people
      parameters: [{$ref: "#/components/parameters/person"}]
      responses:
        "200": {$ref: "#/components/responses/Object"}
  /v1/work:
    get:
      operationId: listWork
      summary: A page of a worklist, with the size of each queue
      parameters: [{$ref: "#/components/parameters/person"}, {$ref: "#/components/parameters/queue"}, {$ref: "#/components/parameters/workInstance"}, {$ref: "#/components/parameters/order"}, {$ref: "#/components/parameters/limit"}, {$ref: "#/components/parameters/after"}]
      responses:
        "200": {$ref: "#/components/responses/Object"}
  /v1/work/{id}:
    get:
      operationId: getWork
      summary: An item with its form, data and history
      parameters: [{$ref: "#/components/parameters/person"}]
      responses:
        "200": {$ref: "#/components/responses/Object"}
  /v1/work/{id}/{action}:
    post:
      operationId: work
      summary: Claim, start, complete or otherwise act on an item
      parameters: [{$ref: "#/components/parameters/person"}]
      requestBody: {$ref: "#/components/requestBodies/Value"}
      responses:
        "200": {$ref: "#/components/responses/Object"}
  /v1/events:
    get:
      operationId: listEvents
      summary: Events of instances and items after a cursor
      parameters: [{$ref: "#/components/parameters/after"}, {$ref: "#/components/parameters/limit"}, {$ref: "#/components/parameters/wait"}]
      responses:
        "200": {$ref: "#/components/responses/Object"}
  /v1/query:
    post:
      operationId: query
      summary: Read-only SQL over the trace tables
      parameters: [{$ref: "#/components/parameters/table"}]
      requestBody: {$ref: "#/components/requestBodies/Query"}
      responses:
        "200": {$ref: "#/components/responses/Rows"}
  /v1/reports:
    get:
      operationId: listReports
      summary: The named reports, and what each takes
      responses:
        "200": {$ref: "#/components/responses/Object"}
  /v1/reports/{name}:
    get:
      operationId: getReport
      summary: Run a named report
      parameters: [{$ref: "#/components/parameters/table"}, {$ref: "#/components/parameters/others"}]
      responses:
        "200": {$ref: "#/components/responses/Rows"}
  /v1/export:
    get:
      operationId: export
      summary: Traces as an XES event log
      parameters: [{$ref: "#/components/parameters/service"}, {$ref: "#/components/parameters/version"}, {$ref: "#/components/parameters/status"}, {$ref: "#/components/parameters/from"}, {$ref: "#/components/parameters/to"}, {$ref: "#/components/parameters/fields"}, {$ref: "#/components/parameters/events"}]
      responses:
        "200": {$ref: "#/components/responses/Log"}
  /v1/catalogue:
    get:
      operationId: getCatalogue
      summary: What each node offers
      responses:
        "200": {$ref: "#/components/responses/Nodes"}
  /v1/communities/{owner}/{community}/members/{node}/{service}:
    put:
      operationId: join
      summary: Make a service a member, or change its terms
      requestBody: {$ref: "#/components/requestBodies/Terms"}
      responses:
        "200": {$ref: "#/components/responses/Object"}
    delete:
      operationId: leave
      summary: Take a service out of a community
      responses:
        "200": {$ref: "#/components/responses/Object"}
  /v1/communities/{owner}/{community}/members/{node}/{service}/drain:
    post:
      operationId: drain
      summary: Give a member no new requests
      responses:
        "200": {$ref: "#/components/responses/Object"}
  /v1/queues/{service}/claim:
    post:
      operationId: claim
      summary: Take a task of a `pull` service
      parameters: [{$ref: "#/components/parameters/wait"}]
      responses:
        "200": {$ref: "#/components/responses/Task"}
        "204": {$ref: "#/components/responses/Nothing"}
  /v1/callbacks/{token}:
    post:
      operationId: completeCall
      summary: Give the result of long work or of a task
      requestBody: {$ref: "#/components/requestBodies/Value"}
      responses:
        "204": {$ref: "#/components/responses/Nothing"}
  /v1/callbacks/{token}/fail:
    post:
      operationId: failCall
      summary: Give its fault
      requestBody: {$ref: "#/components/requestBodies/Value"}
      responses:
        "204": {$ref: "#/components/responses/Nothing"}
  /v1/callbacks/{token}/heartbeat:
    post:
      operationId: heartbeat
      summary: Renew the lease of a task
      responses:
        "200": {$ref: "#/components/responses/Object"}
components:
  securitySchemes:
    token: {type: http, scheme: bearer}
  parameters:
    person: {name: as, in: query, description: "Who is asking, on a node with no tokens", schema: {type: string}}
    queue: {name: queue, in: query, schema: {enum: [offered, allocated, started, suspended, team, unoffered, all]}}
    workInstance: {name: instance, in: query, schema: {type: string}}
    order: {name: order, in: query, schema: {enum: [oldest, newest]}}
    wait: {name: wait, in: query, description: "How long to wait, such as `30s`.", schema: {type: string}}
    undo: {name: undo, in: query, schema: {type: boolean, default: true}}
    file: {name: file, in: query, description: What diagnostics call the definition., schema: {type: string}}
    idempotencyKey: {name: Idempotency-Key, in: header, description: The command counts once however often it is repeated with this key., schema: {type: string}}
    traceparent: {name: traceparent, in: header, description: The W3C trace context to continue., schema: {type: string}}
    service: {name: service, in: query, schema: {type: string}}
    version: {name: version, in: query, schema: {type: integer, minimum: 1}}
    status: {name: status, in: query, schema: {enum: [running, frozen, completed, failed, cancelled]}}
    from: {name: from, in: query, description: "The earliest start: a date, a time, Unix milliseconds, or an age like `24h`.", schema: {type: string}}
    to: {name: to, in: query, description: What the start must be before., schema: {type: string}}
    fields: {name: fields, in: query, description: "Values in the input, such as `input.trip.city=Lyon`.", explode: true, schema: {type: object, additionalProperties: {type: string}}}
    others: {name: parameters, in: query, description: "Those that `/v1/reports` lists for it.", explode: true, schema: {type: object, additionalProperties: {type: string}}}
    limit: {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 1000, default: 50}}
    after: {name: after, in: query, description: The `next` of the page before., schema: {type: string}}
    threshold: {name: threshold, in: query, schema: {type: integer, minimum: 1, default: 3}}
    events: {name: events, in: query, schema: {enum: [ends, both], default: ends}}
    drawing: {name: format, in: query, schema: {enum: [svg, dot, mermaid], default: svg}}
    table: {name: format, in: query, schema: {enum: [json, csv], default: json}}
  requestBodies:
    Value: {content: {application/json: {schema: {}}}}
    Terms: {content: {application/json: {schema: {type: object}}, application/yaml: {schema: {type: object}}}}
    Definition:
      required: true
      description: "`selfserv schema definition` prints its schema."
      content: {application/yaml: {schema: {type: object}}, application/json: {schema: {type: object}}, application/xml: {}}
    Query:
      required: true
      content: {application/json: {schema: {type: object, required: [sql], properties: {sql: {type: string}}}}}
    Decision:
      content:
        application/json:
          schema:
            type: object
            properties: {by: {type: string}, note: {type: string}, input: {}, set: {type: object}, result: {}, fault: {type: object}}
  responses:
    Nothing: {description: There is nothing to tell.}
    Text: {description: Plain text., content: {text/plain: {schema: {type: string}}}}
    Drawing: {description: The statechart., content: {image/svg+xml: {}, text/vnd.graphviz: {}, text/vnd.mermaid: {}}}
    Log: {description: An XES document., content: {application/xml: {}}}
    Page:
      description: It may be short, or even empty, and still have a `next`.
      content:
        application/json:
          schema:
            type: object
            required: [instances, next]
            properties:
              next: {type: [string, "null"]}
              instances:
                type: array
                items: {type: object, required: [id, service, version, status, started_at, ended_at, duration_ms, parent, fault, input_preview]}
    Problem:
      description: A refusal. With 429 and 503 comes `Retry-After`.
      content:
        application/problem+json:
          schema: {$ref: "#/components/schemas/Problem"}
    Object:
      description: A JSON object.
      content:
        application/json:
          schema: {type: object}
    Instance:
      description: The instance.
      content:
        application/json:
          schema: {$ref: "#/components/schemas/Instance"}
    Ended:
      description: The instance, which has ended.
      content:
        application/json:
          schema: {$ref: "#/components/schemas/Instance"}
    Deployment:
      description: The version.
      content:
        application/json:
          schema: {$ref: "#/components/schemas/Deployment"}
    Services:
      description: The services.
      content:
        application/json:
          schema: {$ref: "#/components/schemas/Services"}
    Versions:
      description: The versions.
      content:
        application/json:
          schema: {$ref: "#/components/schemas/Versions"}
    Retirement:
      description: With 202, ask again later.
      content:
        application/json:
          schema: {$ref: "#/components/schemas/Retirement"}
    Incidents:
      description: The incidents.
      content:
        application/json:
          schema: {$ref: "#/components/schemas/Incidents"}
    Rows:
      description: The answer.
      content:
        application/json:
          schema: {$ref: "#/components/schemas/Rows"}
        text/csv: {}
    Nodes:
      description: This node, then each peer.
      content:
        application/json:
          schema: {$ref: "#/components/schemas/Nodes"}
    Task:
      description: The task.
      content:
        application/json:
          schema: {$ref: "#/components/schemas/Task"}
  schemas:
    Instance:
      type: object
      required: [id, service, version, status, output, fault, started_at, ended_at, parent, incidents]
      properties:
        id: {type: string}
        service: {type: string}
        version: {type: integer}
        status: {enum: [running, frozen, completed, failed, cancelled]}
        output: {}
        fault: {anyOf: [{$ref: "#/components/schemas/Fault"}, {type: "null"}]}
        started_at: {type: integer, description: Unix milliseconds.}
        ended_at: {type: [integer, "null"]}
        parent: {type: [string, "null"]}
        incidents: {type: array, items: {$ref: "#/components/schemas/Incident"}}
    Fault:
      type: object
      required: [type]
      properties:
        type: {type: string}
        message: {type: string}
        data: {}
        state: {type: [string, "null"]}
    Incident:
      type: object
      required: [instance, service, number, state, kind, fault, opened_at]
      properties:
        instance: {type: string}
        service: {type: string}
        number: {type: integer}
        state: {type: string}
        kind: {type: string}
        fault: {$ref: "#/components/schemas/Fault"}
        opened_at: {type: integer}
    Deployment:
      type: object
      required: [service, version, policy_set, nodes, warnings]
      properties:
        service: {type: string}
        version: {type: integer}
        policy_set: {type: boolean}
        nodes: {type: array, items: {type: string}}
        warnings: {type: array, items: {type: string}}
    Services:
      type: object
      required: [services]
      properties:
        services: {type: array, items: {$ref: "#/components/schemas/Deployment"}}
    Versions:
      type: object
      required: [versions]
      properties:
        versions: {type: array, items: {type: object, required: [version, current], properties: {version: {type: integer}, current: {type: boolean}}}}
    Retirement:
      type: object
      required: [service, version, retired, waiting_for]
      properties:
        service: {type: string}
        version: {type: integer}
        retired: {type: boolean}
        waiting_for: {type: [string, "null"]}
    Incidents:
      type: object
      required: [incidents, truncated]
      properties:
        incidents: {type: array, items: {$ref: "#/components/schemas/Incident"}}
        truncated: {type: boolean}
    Rows:
      type: object
      required: [columns, rows]
      properties:
        columns: {type: array, items: {type: string}}
        rows: {type: array, items: {type: array}}
    Nodes:
      type: object
      required: [nodes]
      properties:
        nodes: {type: array, items: {type: object, required: [node, problem], properties: {node: {type: string}, problem: {type: [string, "null"]}}}}
    Task:
      type: object
      required: [request, callback, lease_ms, attempt, idempotency_key, undoes, traceparent]
      properties:
        request: {}
        callback: {type: string}
        lease_ms: {type: integer}
        attempt: {type: integer}
        idempotency_key: {type: string}
        undoes: {type: [string, "null"]}
        traceparent: {type: string}
    Problem:
      type: object
      required: [type, title, status, detail]
      properties:
        type: {type: string}
        title: {type: string}
        status: {type: integer}
        detail: {type: string}
        diagnostics: {type: array}
