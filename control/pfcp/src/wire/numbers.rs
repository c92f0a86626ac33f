//! The numbers of the messages, IEs and causes that the node knows.

macro_rules! numbers {
    ($(#[$doc:meta])* $name:ident: $width:ty; $($variant:ident = $number:literal,)*) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name {
            Unknown = 0,
            $($variant = $number,)*
        }

        impl From<$width> for $name {
            fn from(number: $width) -> Self {
                match number {
                    $($number => Self::$variant,)*
                    _ => Self::Unknown,
                }
            }
        }
    };
}

numbers! {
    /// TS 29.244 §7.3. A response has the number after that of its request.
    MsgType: u8;
    HeartbeatRequest = 1, HeartbeatResponse = 2, PfdManagementRequest = 3,
    PfdManagementResponse = 4, AssociationSetupRequest = 5, AssociationSetupResponse = 6,
    AssociationUpdateRequest = 7, AssociationUpdateResponse = 8, AssociationReleaseRequest = 9,
    AssociationReleaseResponse = 10, VersionNotSupportedResponse = 11, NodeReportRequest = 12,
    NodeReportResponse = 13, SessionSetDeletionRequest = 14, SessionSetDeletionResponse = 15,
    SessionSetModificationRequest = 16, SessionSetModificationResponse = 17,
    SessionEstablishmentRequest = 50, SessionEstablishmentResponse = 51,
    SessionModificationRequest = 52, SessionModificationResponse = 53, SessionDeletionRequest = 54,
    SessionDeletionResponse = 55, SessionReportRequest = 56, SessionReportResponse = 57,
}

numbers! {
    /// §8.2.1. From 64 on, a cause is a rejection.
    Cause: u8;
    RequestAccepted = 1, RequestRejected = 64, SessionContextNotFound = 65, MandatoryIeMissing = 66,
    ConditionalIeMissing = 67, InvalidLength = 68, MandatoryIeIncorrect = 69,
    InvalidForwardingPolicy = 70, NoEstablishedPfcpAssociation = 72,
    RuleCreationModificationFailure = 73, NoResourcesAvailable = 75, ServiceNotSupported = 76,
    SystemFailure = 77, AllDynamicAddressesOccupied = 79, UnknownPredefinedRule = 80,
}

numbers! {
    /// §8.1.2.
    IeType: u16;
    CreatePdr = 1, Pdi = 2, CreateFar = 3, ForwardingParameters = 4, DuplicatingParameters = 5,
    CreateUrr = 6, CreateQer = 7, CreatedPdr = 8, UpdatePdr = 9, UpdateFar = 10,
    UpdateForwardingParameters = 11, UpdateBarWithinSessionReportResponse = 12, UpdateUrr = 13,
    UpdateQer = 14, RemovePdr = 15, RemoveFar = 16, RemoveUrr = 17, RemoveQer = 18, Cause = 19,
    SourceInterface = 20, Fteid = 21, NetworkInstance = 22, SdfFilter = 23, ApplicationId = 24,
    GateStatus = 25, Mbr = 26, Gbr = 27, QerCorrelationId = 28, Precedence = 29,
    TransportLevelMarking = 30, VolumeThreshold = 31, TimeThreshold = 32, MonitoringTime = 33,
    InactivityDetectionTime = 36, ReportingTriggers = 37, RedirectInformation = 38, ReportType = 39,
    OffendingIe = 40, ForwardingPolicy = 41, DestinationInterface = 42, UpFunctionFeatures = 43,
    ApplyAction = 44, DownlinkDataServiceInformation = 45, DownlinkDataNotificationDelay = 46,
    PfcpsmReqFlags = 49, PfcpsrrspFlags = 50, PdrId = 56, Fseid = 57, NodeId = 60,
    MeasurementMethod = 62, UsageReportTrigger = 63, MeasurementPeriod = 64, VolumeMeasurement = 66,
    DurationMeasurement = 67, TimeOfFirstPacket = 69, TimeOfLastPacket = 70, QuotaHoldingTime = 71,
    VolumeQuota = 73, TimeQuota = 74, StartTime = 75, EndTime = 76, QueryUrr = 77,
    UsageReportWithinSessionModificationResponse = 78,
    UsageReportWithinSessionDeletionResponse = 79, UsageReportWithinSessionReportRequest = 80,
    UrrId = 81, LinkedUrrId = 82, DownlinkDataReport = 83, OuterHeaderCreation = 84, CreateBar = 85,
    UpdateBar = 86, RemoveBar = 87, BarId = 88, UsageInformation = 90, UeIpAddress = 93,
    PacketRate = 94, OuterHeaderRemoval = 95, RecoveryTimeStamp = 96, DlFlowLevelMarking = 97,
    HeaderEnrichment = 98, ErrorIndicationReport = 99, MeasurementInformation = 100,
    NodeReportType = 101, UserPlanePathFailureReport = 102, RemoteGtpuPeer = 103, UrSeqn = 104,
    UpdateDuplicatingParameters = 105, ActivatePredefinedRules = 106, FarId = 108, QerId = 109,
    PdnType = 113, FailedRuleId = 114, TimeQuotaMechanism = 115,
    UserPlaneIpResourceInformation = 116, UserPlaneInactivityTimer = 117, AggregatedUrrs = 118,
    Rqi = 123, Qfi = 124, QueryUrrReference = 125, AdditionalUsageReportsInformation = 126,
    CreateTrafficEndpoint = 127, TrafficEndpointId = 131, EthernetPacketFilter = 132,
    Proxying = 137, EthernetPduSessionInformation = 142, AdditionalMonitoringTime = 147,
    EventQuota = 148, FramedRoute = 153, FramedRouting = 154, FramedIpv6Route = 155,
    PagingPolicyIndicator = 158, ApnDnn = 159, ActivationTime = 163, DeactivationTime = 164,
    CreateMar = 165, MarId = 170, UeIpAddressPoolIdentity = 177, AlternativeSmfIpAddress = 178,
    PacketReplicationAndDetectionCarryOnInformation = 179, QuotaValidityTime = 181,
    NumberOfReports = 182, PfcpSessionRetentionInformation = 183, PfcpasRspFlags = 184,
    PfcpseReqFlags = 186, UserPlanePathRecoveryReport = 187, IpMulticastAddressingInfo = 188,
    PacketRateStatus = 193, CreateBridgeInfoForTsc = 194, CreateSrr = 212,
    ProvideAtsssControlInformation = 220, RedundantTransmissionParameters = 255, UpdatedPdr = 256,
    Snssai = 257, RedundantTransmissionForwardingParameters = 270, L2tpTunnelInformation = 276,
    IpAddressAndPortNumberReplacement = 293, MbsSessionN4mbControlInformation = 300,
    MbsMulticastParameters = 301, AddMbsUnicastParameters = 302, LocalIngressTunnel = 308,
    MbsSessionN4ControlInformation = 310,
}
